//! What a user calls each setting.

use std::fmt;

/// Where a setting is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Flag,
    Variable,
    /// In the config file.
    Key,
    /// Of the library's `Config`.
    Field,
}

/// One setting, which is displayed in its style.
#[derive(Clone, Copy)]
pub struct Name {
    /// As its flag, without the dashes before it.
    setting: &'static str,
    style: Style,
}

impl Name {
    /// How the user gives it this value. A switch takes `true`.
    pub fn set_to(self, value: impl fmt::Display) -> String {
        let (setting, value) = (self.setting, value.to_string());
        let variant = || value[..1].to_uppercase() + &value[1..];
        match (self.style, &*value) {
            (Style::Flag | Style::Field, "true") => self.to_string(),
            (Style::Variable, _) => format!("{self}={value}"),
            (Style::Key, "true") => format!("`{setting} = true`"),
            (Style::Key, _) => format!("`{setting} = {value:?}`"),
            (Style::Field, "off") => format!("`{setting} = None`"),
            (Style::Field, _) if setting == "order" => format!("`Order::{}`", variant()),
            (Style::Field, _) if setting == "spread" => format!("`Spread::{}`", variant()),
            (Style::Flag | Style::Field, _) => format!("{self} {value}"),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.style, self.setting) {
            (Style::Flag, setting) => write!(f, "--{setting}"),
            (Style::Variable, setting) => write!(f, "RUMORD_{}", setting.to_uppercase().replace('-', "_")),
            (Style::Key, setting) => write!(f, "`{setting}`"),
            (Style::Field, "key-file") => f.write_str("`Config::keys`"),
            (Style::Field, "token-file") => f.write_str("`Config::token`"),
            (Style::Field, "no-repair") => f.write_str("`repair = false`"),
            (Style::Field, setting) => write!(f, "`Config::{}`", setting.replace('-', "_")),
        }
    }
}

macro_rules! dialect {
    ($($field:ident $setting:literal)*) => {
        /// The names of the settings that any text mentions.
        #[derive(Clone)]
        pub struct Dialect {
            $(pub $field: Name,)*
            /// Whether the reader calls functions, and does not run commands.
            pub is_library: bool,
        }

        impl Dialect {
            /// `style_of` gets each setting's name, as in its flag.
            pub fn new(style_of: impl Fn(&str) -> Style) -> Self {
                Self {
                    $($field: Name { setting: $setting, style: style_of($setting) },)*
                    is_library: style_of("name") == Style::Field,
                }
            }
        }
    };
}

dialect! {
    name "name"  bind "bind"  advertise "advertise"  join "join"
    cluster "cluster"  zone "zone"  edge "edge"  client "client"
    client_advertise "client-advertise"  http "http"  order "order"  voters "voters"
    group "group"  data_dir "data-dir"  retain_disk "retain-disk"  replay "replay"
    max_unacked "max-unacked"  key_file "key-file"  token_file "token-file"  users_file "users-file"
    tls_cert "tls-cert"  tls_key "tls-key"  tls_ca "tls-ca"  insecure "insecure"
    spread "spread"  fanout "fanout"  no_repair "no-repair"  mtu "mtu"
    retain "retain"  retain_bytes "retain-bytes"  socket_buffer "socket-buffer"  max_clients "max-clients"
    ping_interval "ping-interval"  inject_loss "inject-loss"  log_file "log-file"
}

impl Dialect {
    pub fn of(style: Style) -> Self {
        Self::new(|_| style)
    }
}

impl fmt::Debug for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialect").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_style_names_a_setting_and_gives_it_a_value() {
        for (style, expected) in [
            (Style::Flag, ["--data-dir", "--order total", "--insecure", "--client off"]),
            (
                Style::Variable,
                ["RUMORD_DATA_DIR", "RUMORD_ORDER=total", "RUMORD_INSECURE=true", "RUMORD_CLIENT=off"],
            ),
            (Style::Key, ["`data-dir`", "`order = \"total\"`", "`insecure = true`", "`client = \"off\"`"]),
            (Style::Field, ["`Config::data_dir`", "`Order::Total`", "`Config::insecure`", "`client = None`"]),
        ] {
            let Dialect { data_dir, order, insecure, client, .. } = Dialect::of(style);
            assert_eq!(
                [data_dir.to_string(), order.set_to("total"), insecure.set_to(true), client.set_to("off")],
                expected
            );
        }
    }
}
