"""What can be done with a study. Each is one function, which the command line and the Python API both call."""
