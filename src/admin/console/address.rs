//! Where the browser finds the console. Links, redirects and cookies all depend on it.

use http::HeaderMap;
use http::header::{COOKIE, HOST};

use crate::config::PublicUrl;
use crate::net::url_path::UrlPath;

pub struct Address {
    /// The scheme, host and port.
    origin: String,
    /// The path of `public_url`, or empty.
    prefix: String,
}

impl Address {
    pub fn new(public_url: Option<&PublicUrl>, is_tls: bool, headers: &HeaderMap) -> Self {
        if let Some(PublicUrl(url)) = public_url {
            return Self { origin: url.origin.clone(), prefix: url.path.clone() };
        }
        // A proxy in front may have ended the TLS.
        let is_secure = is_tls || headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or("127.0.0.1:4400");
        Self {
            origin: format!("{}://{host}", if is_secure { "https" } else { "http" }),
            prefix: String::new(),
        }
    }

    /// The gateway's URL, with no slash at its end.
    pub fn gateway_url(&self) -> String {
        format!("{}{}", self.origin, self.prefix)
    }

    /// `rest` follows `/ui`, and is encoded already.
    pub fn path(&self, rest: &str) -> String {
        format!("{}/ui{rest}", self.prefix)
    }

    pub fn page(&self, segments: &[&str]) -> UrlPath {
        UrlPath::encoded(self.path(&UrlPath::to(segments).to_string()))
    }

    /// The page to open after signing in. Anything but a page of the console could lead to another site.
    pub fn page_or_home(&self, wanted: &str) -> String {
        let home = self.path("/");
        let is_ours = wanted.starts_with(&home) && wanted.bytes().all(|byte| byte.is_ascii_graphic());
        if is_ours { wanted.to_owned() } else { home }
    }

    /// Lax, so that a link that someone shares opens signed in, and the identity provider can send the browser back.
    pub fn cookie(&self, name: &str, value: &str, life_ms: i64) -> String {
        let (name, path, seconds) = (self.cookie_name(name), self.path(""), life_ms / 1000);
        let secure = if self.origin.starts_with("https:") { "; Secure" } else { "" };
        format!("{name}={value}; Path={path}; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
    }

    /// Both cookies have two parts, with a dot between them.
    pub fn read_cookie<'a>(&self, name: &str, headers: &'a HeaderMap) -> Option<(&'a str, &'a str)> {
        let name = self.cookie_name(name);
        let mut cookies = headers
            .get_all(COOKIE)
            .into_iter()
            .flat_map(|value| value.to_str().unwrap_or_default().split(';'));
        cookies.find_map(|cookie| cookie.trim().strip_prefix(&name)?.strip_prefix('=')?.split_once('.'))
    }

    /// Browsers share cookies among a host's ports, so the name has the port. Two gateways then keep separate sessions.
    fn cookie_name(&self, name: &str) -> String {
        let port = self.origin.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        format!("promptgate_{name}{}", port.map(|port| format!("_{port}")).unwrap_or_default())
    }
}
