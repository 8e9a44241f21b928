"""Time to an event, under the weights of a fit."""
