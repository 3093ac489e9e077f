_target_: ftnwaft.AwgnChannel
