"""The parts of a tick that a rig's [compensation] section adds. They are compiled only for such a rig."""
