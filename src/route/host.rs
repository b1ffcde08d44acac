//! Matching a request's host against a route's.

/// `None` unless this is a name with at most a port: servers cut anything else in different places.
pub fn name_of(host: &str) -> Option<&str> {
    let is_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let name = host.rsplit_once(':').filter(is_port).map_or(host, |(name, _)| name);
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let address = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    (is_plain || address.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok()))
        .then(|| name.trim_end_matches('.'))
}

/// `*.example.com` stands for any name below `example.com`.
pub fn host_matches(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(suffix) => {
            host.len() > suffix.len()
                && host.get(host.len() - suffix.len()..).is_some_and(|end| end.eq_ignore_ascii_case(suffix))
        }
        None => pattern.eq_ignore_ascii_case(host),
    }
}
