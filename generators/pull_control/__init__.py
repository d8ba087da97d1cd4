"""Lines in which cards or demands decide when a job may start."""
