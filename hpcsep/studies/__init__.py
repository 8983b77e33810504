"""The demo and the paper's experiments, all run through the pipeline's own code."""
