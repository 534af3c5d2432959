"""`CoreDPP`: its speed, its scale and its distance from the true k-DPP."""
