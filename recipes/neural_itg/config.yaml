seed_everything: 1
model:
  width: 64
  buckets: 16384
  dropout: 0.1
  learning_rate: 0.005
  compile: null # or a torch.compile backend, such as inductor
  backend: auto # or triton, cpu, torch
data:
  train: null # a file of source TAB target TAB links; null generates pairs
  val: null
  budget: 500000 # bispan cells in one step, over all devices
  max_length: 64
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: 32-true # or bf16-mixed
  max_epochs: 6
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  default_root_dir: runs/neural_itg
  callbacks:
    - class_path: ModelCheckpoint
      init_args: { monitor: val_aer, filename: best }
    - class_path: ModelCheckpoint
      init_args: { filename: last }
