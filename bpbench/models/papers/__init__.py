"""One builder per published model."""
