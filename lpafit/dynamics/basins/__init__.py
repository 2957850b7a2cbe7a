"""Which start reaches which attractor: `basins` and `phase_switches`."""
