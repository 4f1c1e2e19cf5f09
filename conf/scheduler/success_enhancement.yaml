_target_: qnexp.SuccessEnhancement
