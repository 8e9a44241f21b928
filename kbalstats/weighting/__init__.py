"""What a weighting is, and how kernel and guided balancing find one."""
