"""What orbits settle on: `attractor`, `find_attractors` and `find_cycles`."""
