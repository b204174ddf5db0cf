"""From a model to a judged answer: the route among the forms, attempts and certificates."""
