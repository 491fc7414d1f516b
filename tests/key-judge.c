/* Lets wolfSSL and libsrtp judge Tocsin's cryptography. Every argument and the output are hexadecimal.
 *
 *   key-judge seal Z ID KEY            key-judge open Z ID RSK SEALED
 *   key-judge sign KPAK ID SSK PVT M   key-judge verify KPAK ID M SIGNATURE
 *   key-judge protect-rtp|open-rtp|protect-rtcp|open-rtcp MASTER MKI PACKET
 */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <wolfssl/options.h>

#include <srtp2/srtp.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/sakke.h>

#define MUST(call) must((call), #call)

enum { MAX_ARGUMENTS = 5, MAX_BYTES = 4096, KEY_BYTES = 16, POINT_BYTES = 257 };

static byte data[MAX_ARGUMENTS][MAX_BYTES];
static word32 size[MAX_ARGUMENTS];

static void must(int status, const char *call) {
    if (status != 0) {
        fprintf(stderr, "%s gives %d\n", call, status);
        exit(1);
    }
}

static void print(const byte *bytes, size_t count) {
    for (size_t index = 0; index < count; index++) {
        printf("%02x", bytes[index]);
    }
}

/* wolfSSL takes the points of its keys without their first byte. */
static void sakke(int seals) {
    static SakkeKey key;
    MUST(wc_InitSakkeKey_ex(&key, 128, ECC_SAKKE_1, NULL, INVALID_DEVID));
    MUST(wc_ImportSakkePublicKey(&key, data[0] + 1, size[0] - 1, 0));
    MUST(wc_SetSakkeIdentity(&key, data[1], (word16)size[1]));
    if (seals) {
        byte point[POINT_BYTES];
        word16 length = sizeof point;
        MUST(wc_MakeSakkeEncapsulatedSSV(&key, WC_HASH_TYPE_SHA256, data[2], KEY_BYTES, point, &length));
        print(point, length);
        print(data[2], KEY_BYTES);
        return;
    }
    ecc_point *secret = wc_ecc_new_point();
    MUST(wc_DecodeSakkeRsk(&key, data[2] + 1, size[2] - 1, secret));
    MUST(wc_SetSakkeRsk(&key, secret, NULL, 0));
    MUST(wc_DeriveSakkeSSV(&key, WC_HASH_TYPE_SHA256, data[3] + POINT_BYTES, KEY_BYTES, data[3], POINT_BYTES));
    print(data[3] + POINT_BYTES, KEY_BYTES);
}

static void eccsi(int signs) {
    static EccsiKey key;
    ecc_point *token = wc_ecc_new_point();
    byte hash[WC_MAX_DIGEST_SIZE], hash_size = sizeof hash;
    MUST(wc_InitEccsiKey(&key, NULL, INVALID_DEVID));
    MUST(wc_ImportEccsiPublicKey(&key, data[0] + 1, size[0] - 1, 0));
    MUST(signs ? wc_DecodeEccsiPvt(&key, data[3] + 1, size[3] - 1, token)
               : wc_DecodeEccsiPvtFromSig(&key, data[3], size[3], token));
    MUST(wc_HashEccsiId(&key, WC_HASH_TYPE_SHA256, data[1], size[1], token, hash, &hash_size));
    MUST(wc_SetEccsiHash(&key, hash, hash_size));
    if (signs) {
        static mp_int secret;
        WC_RNG random;
        byte signature[129];
        word32 length = sizeof signature;
        MUST(mp_init(&secret));
        MUST(wc_InitRng(&random));
        MUST(wc_DecodeEccsiSsk(&key, data[2], size[2], &secret));
        MUST(wc_SetEccsiPair(&key, &secret, token));
        MUST(wc_SignEccsiHash(&key, &random, WC_HASH_TYPE_SHA256, data[4], size[4], signature, &length));
        print(signature, length);
        return;
    }
    int holds = 0;
    MUST(wc_VerifyEccsiHash(&key, WC_HASH_TYPE_SHA256, data[2], size[2], data[3], size[3], &holds));
    printf("%02x", holds);
}

static void srtp(int protects, int is_control) {
    srtp_master_key_t master = {.key = data[0], .mki_id = data[1], .mki_size = size[1]}, *masters = &master;
    srtp_policy_t policy = {.keys = &masters, .num_master_keys = 1};
    srtp_t session;
    int length = (int)size[2];
    policy.ssrc.type = protects ? ssrc_any_outbound : ssrc_any_inbound;
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    MUST(srtp_init());
    MUST(srtp_create(&session, &policy));
    if (protects) {
        MUST((is_control ? srtp_protect_rtcp_mki : srtp_protect_mki)(session, data[2], &length, 1, 0));
    } else {
        MUST((is_control ? srtp_unprotect_rtcp_mki : srtp_unprotect_mki)(session, data[2], &length, 1));
    }
    print(data[2], (size_t)length);
}

int main(int count, char **arguments) {
    MUST(count < 2 || count > 2 + MAX_ARGUMENTS);
    for (int index = 0; index < count - 2; index++) {
        const char *digits = arguments[index + 2];
        while (size[index] < MAX_BYTES / 2 && sscanf(digits + 2 * size[index], "%2hhx", &data[index][size[index]]) == 1) {
            size[index]++;
        }
    }
    const char *action = arguments[1];
    if (!strcmp(action, "seal") || !strcmp(action, "open")) {
        sakke(!strcmp(action, "seal"));
    } else if (!strcmp(action, "sign") || !strcmp(action, "verify")) {
        eccsi(!strcmp(action, "sign"));
    } else {
        srtp(strstr(action, "protect-") != NULL, strstr(action, "-rtcp") != NULL);
    }
    return 0;
}
