"""The control problem (`Task`), its time step (`advance`) and the loop over steps (`simulate`)."""
