"""Trains and runs Keras networks. `backend.load_keras` comes before any import of Keras."""
