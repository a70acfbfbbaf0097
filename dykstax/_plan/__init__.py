"""From terms to blocks: stacking, scaling and factoring, done once for a solve."""
