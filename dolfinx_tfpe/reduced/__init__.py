"""The reduced model: the system projected on a rational Krylov basis."""
