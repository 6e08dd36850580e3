"""Arrays in, arrays out: filters, resampling, beats and quality indices."""
