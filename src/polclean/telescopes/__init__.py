"""What dishes do to the sky: their primary beams, and where these fall on an image."""
