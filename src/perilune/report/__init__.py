"""The page, the look of figures, the 3D scene and sweeps. It knows no study."""
