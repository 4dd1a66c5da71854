"""References: what the drives are asked to do at each instant, always within the rig's limits."""
