"""Real-time control, simulation and drive sizing for gimbals and linkages."""
