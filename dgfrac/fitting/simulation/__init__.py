"""From the values of the parameters to what each experiment would measure."""
