"""The fixed-rate loop, and the `Controller` through which Python commands it."""
