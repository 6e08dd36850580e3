"""The figures of boards, papers and predictions."""
