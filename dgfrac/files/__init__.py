"""Users' files: decoding them, writing them safely, and escaping what goes into them."""
