"""What all studies share: settings, results, parallel execution, sweeps, and the stored run folders."""
