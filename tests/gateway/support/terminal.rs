//! The command line, as a script in the gateway's folder would run it.

use std::process::{Command, Stdio};

use serde_json::Value;

use super::Gateway;

#[derive(Debug)]
pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// On another thread, since the test's own runs the provider.
    pub async fn of(mut command: Command) -> Self {
        let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code().unwrap(), out, err }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, status: i32, cause: &str) -> Self {
        assert!(
            self.status == status && self.err.contains(cause),
            "expected {status} and {cause:?}: {self:?}"
        );
        self
    }
}

impl Gateway {
    /// Words are split at spaces, `_` stands for a space within one, and leading `NAME=VALUE`s are variables.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_promptgate"));
        command
            .current_dir(self.dir.path())
            .env_clear()
            .env("HOME", self.dir.path())
            .envs(self.environment.clone());
        let mut words = line.split(' ').peekable();
        while let Some(variable) = words.next_if(|word| word.starts_with("PROMPTGATE_")) {
            command.envs(variable.split_once('='));
        }
        command.args(words.map(|word| word.replace('_', " "))).stdin(Stdio::null());
        command
    }

    pub async fn run(&self, line: &str) -> Ran {
        Ran::of(self.shell(line)).await
    }

    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(relative).parent().unwrap()).unwrap();
        std::fs::write(self.path(relative), bytes).unwrap();
    }

    pub fn read(&self, relative: &str) -> String {
        std::fs::read_to_string(self.path(relative)).unwrap()
    }
}
