/* libsrtp2 as a filter, so that tests can have an SRTCP peer that we did not write.
 *
 * Usage: libsrtp KEY_AND_SALT MKI encrypt|authenticate
 * Each line of input is "protect HEX" or "unprotect HEX", and is answered with HEX or "refused". */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

static int from_hex(const char *hex, unsigned char *octets) {
    int length = 0;
    while (sscanf(hex + 2 * length, "%2hhx", &octets[length]) == 1) length++;
    return length;
}

int main(int count, char **arguments) {
    if (count != 4 || srtp_init()) return 2;
    unsigned char key_and_salt[64], mki[64];
    from_hex(arguments[1], key_and_salt);
    srtp_master_key_t key = {key_and_salt, mki, from_hex(arguments[2], mki)};
    srtp_master_key_t *keys[] = {&key};

    srtp_policy_t policy = {.keys = keys, .num_master_keys = 1};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    if (strcmp(arguments[3], "authenticate") == 0) policy.rtcp.sec_serv = sec_serv_auth;
    srtp_t outbound, inbound;
    policy.ssrc.type = ssrc_any_outbound;
    if (srtp_create(&outbound, &policy)) return 3;
    policy.ssrc.type = ssrc_any_inbound;
    if (srtp_create(&inbound, &policy)) return 3;

    static char verb[16], hex[4096];
    static _Alignas(4) unsigned char packet[4096];
    while (scanf("%15s %4095s", verb, hex) == 2) {
        int length = from_hex(hex, packet), has_mki = key.mki_size != 0;
        srtp_err_status_t fault = strcmp(verb, "protect") == 0
            ? srtp_protect_rtcp_mki(outbound, packet, &length, has_mki, 0)
            : srtp_unprotect_rtcp_mki(inbound, packet, &length, has_mki);
        for (int at = 0; !fault && at < length; at++) printf("%02x", packet[at]);
        puts(fault ? "refused" : "");
        fflush(stdout);
    }
    return 0;
}
