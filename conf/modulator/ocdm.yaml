_target_: ftnwaft.Ocdm
