//! An address as text. Every request needs a few, and `Display` is slow for IPv4.

use std::net::IpAddr;

pub fn push_address(text: &mut String, address: IpAddr) {
    let IpAddr::V4(address) = address else { return text.push_str(&address.to_string()) };
    for (index, number) in address.octets().into_iter().enumerate() {
        if index > 0 {
            text.push('.');
        }
        text.push_str(itoa::Buffer::new().format(number));
    }
}
