"""The objects that a fit returns. They connect the stages and hold no numerics."""
