"""Writing a first study for a grid."""
