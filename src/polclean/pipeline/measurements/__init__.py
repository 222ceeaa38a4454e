"""What turns a model into a residual: images, our gridder or WSClean. tclean's is in its task."""
