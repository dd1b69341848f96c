"""Electrodes and coils: geometry only."""
