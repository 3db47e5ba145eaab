"""Settings, baselines, tables, warnings and figures that several topics share."""
