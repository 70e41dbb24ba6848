_BASE_: Base-RECNN.yaml
OUTPUT_DIR: output/RECNN/nwpu
