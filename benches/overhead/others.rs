//! The proxies that the gateway is compared with. Each listens on loopback alone.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::load::Target;

const LITELLM: &str = "litellm[proxy]==1.108.0";
const PORTKEY: &str = "@portkey-ai/gateway@1.15.2";
/// Portkey has no setting for its address.
const LOOPBACK_ONLY: &str = "const { Server } = require('net'), listen = Server.prototype.listen;
    Server.prototype.listen = function (port, ...rest) {
        return listen.call(this, port, '127.0.0.1', rest.find((argument) => typeof argument === 'function'));
    };";

pub struct Other {
    pub target: Target,
    pub process: Child,
    _dir: TempDir,
}

impl Other {
    /// LiteLLM and Portkey are installed under `target` when they are first asked for.
    pub async fn start(name: &str, provider: &str, is_streamed: bool) -> Self {
        let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (dir, port, mut target) =
            (TempDir::new().unwrap(), address.port().to_string(), Target::at(&address.to_string()));
        let file = |name: &str, text: &str| {
            std::fs::write(dir.path().join(name), text).unwrap();
            dir.path().join(name)
        };
        let mut command = Command::new("env");
        command.current_dir(dir.path()).env_clear().env("HOME", dir.path());
        command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin").stdout(Stdio::null());
        match name {
            "nginx" => command
                .args(["nginx", "-e", "stderr", "-p", ".", "-c"])
                .arg(file("nginx.conf", &nginx_config(&target.address, provider, is_streamed))),
            "litellm" => {
                let home =
                    installed(name, &format!("python3 -m venv . && bin/pip install --quiet '{LITELLM}'"));
                let config = format!(
                    "model_list: [{{model_name: gpt-4o-mini, litellm_params: {{model: openai/gpt-4o-mini, api_base: '{provider}/v1', api_key: none}}}}]\ngeneral_settings: {{master_key: sk-only-for-this-benchmark}}"
                );
                target.headers = vec![("authorization", "Bearer sk-only-for-this-benchmark".to_owned())];
                command
                    .args(["LITELLM_LOCAL_MODEL_COST_MAP=True", "LITELLM_LOG=ERROR"])
                    .arg(home.join("bin/litellm"));
                command
                    .args(["--host", "127.0.0.1", "--port", &port, "--telemetry", "False", "--config"])
                    .arg(file("config.yaml", &config))
            }
            _ => {
                let home =
                    installed(name, &format!("npm install --silent --ignore-scripts --prefix . {PORTKEY}"));
                target.headers = vec![
                    ("x-portkey-provider", "openai".to_owned()),
                    ("x-portkey-custom-host", format!("{provider}/v1")),
                ];
                command
                    .args(["NODE_ENV=production", "node", "--require"])
                    .arg(file("loopback.cjs", LOOPBACK_ONLY));
                command
                    .arg(home.join("node_modules/@portkey-ai/gateway/build/start-server.js"))
                    .args(["--headless", &format!("--port={port}")])
            }
        };
        let (mut other, started) =
            (Self { target, process: command.spawn().unwrap(), _dir: dir }, Instant::now());
        while std::net::TcpStream::connect(address).is_err() {
            assert!(
                other.process.try_wait().unwrap().is_none() && started.elapsed().as_secs() < 120,
                "{name} did not start; is it installed?"
            );
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        other
    }
}

impl Drop for Other {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn installed(name: &str, script: &str) -> PathBuf {
    let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    if !home.join("installed").exists() {
        std::fs::create_dir_all(&home).unwrap();
        let status = Command::new("sh")
            .args(["-c", &format!("{script} && touch installed")])
            .current_dir(&home)
            .status();
        assert!(status.unwrap().success(), "cannot install {name}");
    }
    home
}

/// As lean as it goes: one process, no log, and connections kept on both sides.
fn nginx_config(address: &str, provider: &str, is_streamed: bool) -> String {
    let (scheme, provider) = provider.split_once("://").unwrap();
    let buffering = if is_streamed { "off" } else { "on" };
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    format!(
        "daemon off; master_process off; pid pid; events {{ worker_connections 1024; }}
         http {{
             access_log off; keepalive_requests 1000000000; client_body_buffer_size 256k; {temporary}
             upstream provider {{ server {provider}; keepalive 128; keepalive_requests 1000000000; }}
             server {{
                 listen {address};
                 location / {{
                     proxy_pass {scheme}://provider; proxy_http_version 1.1; proxy_set_header Connection '';
                     proxy_buffering {buffering};
                 }}
             }}
         }}"
    )
}
