_target_: ftnwaft.ClipAndFilter
level_db: 6.0  # above the mean power ahead of the reduction
steps: 4
