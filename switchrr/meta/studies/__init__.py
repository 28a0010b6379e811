"""From a reviewer's table to the studies that are pooled."""
