"""What a rig needs to stand in for a measured device: kernels with no noise in them, and the noise by itself."""
