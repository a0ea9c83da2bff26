# A scrape of the gateway, with the alerts beside it.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: promptgate
    scrape_interval: 15s
    # Off loopback it needs a key. This one sees every project:
    #   promptgate keys create prometheus --role viewer --all-projects > promptgate.key
    authorization:
      credentials_file: promptgate.key
    static_configs:
      # Each replica by itself, and not the load balancer.
      - targets: ["127.0.0.1:4400"]
