"""The HTML report, the style of figures, the 3D view and the plot of a sweep, for any study."""
