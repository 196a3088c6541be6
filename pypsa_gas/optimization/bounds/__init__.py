"""Lower bounds beyond a method's own: for the cones of corridors, and by tightening."""
