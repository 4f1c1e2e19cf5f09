_target_: qnexp.WattsStrogatz
