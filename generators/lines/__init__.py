"""Serial lines with finite buffers, in continuous time and in slots."""
