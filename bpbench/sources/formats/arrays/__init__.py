"""Files of named arrays. Each reader makes a `tree.Tree`, in which the signals are then found."""
