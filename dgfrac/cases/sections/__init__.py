"""The readers of a case file's sections: [domain], [equation], [time] and the rest."""
