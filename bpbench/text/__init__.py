"""Text as people save it, in; text that stays text, out."""
