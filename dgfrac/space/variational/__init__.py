"""The user's own weak form, made ready for the engine."""
