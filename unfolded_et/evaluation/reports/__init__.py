"""Tables, figures and TensorBoard runs."""
