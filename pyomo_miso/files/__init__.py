"""Read channels and beamformers from the files that people have."""
