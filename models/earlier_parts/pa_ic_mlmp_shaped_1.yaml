# The first of the trainings behind ../pa_ic_mlmp_shaped.yaml, which has the commands.
experiment: any_link
link: {xi: 0.9, oversampling: 4, bussgang: gaussian, pilot_power: null}
receiver: {learn: [damping, variance, control, equaliser]}
trainer: {max_steps: 5000, val_check_interval: 1000}
training:
  start_from: pa_ic_mlmp_wide
  learning_rate: 0.002
  half_life: 1500
  more_cases:
    - &paper
      n: {choice: [128, 256, 256, 512]}
      qam: {choice: [16, 16, 64]}
      snr_db: [28, 46]
      ibo_db: {choice: [0, 4, 4]}
      channel: {choice: [paper, paper, paper, tdl]}
    - choice:
        - *paper
        - &learned
          receiver_amplifier: learned
          n: {choice: [128, 256]}
          qam: {choice: [16, 16, 64]}
          snr_db: [24, 48]
          ibo_db: {range: [4, 10]}
          amplifier: {choice: [rapp, rapp_ampm, saleh, saleh, limiter, linear]}
        - *learned
