"""How a file becomes a frame."""
