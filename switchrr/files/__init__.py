"""How a file becomes a frame, and how one is written without loss."""
