"""Low-thrust capture through the L2 gateway, after the Lunar IceCube paper of Folta and others."""
