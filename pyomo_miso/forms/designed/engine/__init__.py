"""The engine of the designed form: surfaces, hybrid arrays, antenna selection and multicast."""
