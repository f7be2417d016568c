// Call assocd from C++ in CBOR, with typed arrays both ways: call URL KEY. It needs no generated code.

#include <cpprest/http_client.h>

#include <bit>
#include <cmath>
#include <cstring>
#include <iostream>
#include <nlohmann/json.hpp>

using nlohmann::json;

static_assert(std::endian::native == std::endian::little, "these tags are those of little-endian arrays");
constexpr int INT32_ARRAY = 78, DOUBLE_ARRAY = 86;  // RFC 8746

template <typename Number>
static json typed(const std::vector<Number>& numbers, int tag) {
    const auto* bytes = reinterpret_cast<const uint8_t*>(numbers.data());
    return json::binary({bytes, bytes + numbers.size() * sizeof(Number)}, tag);
}

// In an answer, probabilities are always doubles and indices int32_t.
template <typename Number>
static std::vector<Number> numbers(const json& array) {
    const auto& bytes = array.get_binary();
    std::vector<Number> result(bytes.size() / sizeof(Number));
    if (!result.empty()) std::memcpy(result.data(), bytes.data(), bytes.size());
    return result;
}

// The answer, or else the error document, which is JSON.
static json solve(web::http::client::http_client& client, const std::string& key, const json& problem) {
    web::http::http_request request(web::http::methods::POST);
    request.set_request_uri("/v1/marginals");
    request.headers().add("Authorization", "Bearer " + key);
    request.headers().add("Accept", "application/cbor");
    request.set_body(json::to_cbor(problem));
    request.headers().set_content_type("application/cbor");
    const auto response = client.request(request).get();
    const auto body = response.extract_vector().get();
    if (response.status_code() != 200) return json::parse(body);
    // With its tags ignored, a typed array is its bytes, and a matrix is [[rows, columns], bytes].
    return json::from_cbor(body, true, true, json::cbor_tag_handler_t::ignore);
}

static void check(const char* what, bool passed) {
    std::cout << (passed ? "ok: " : "wrong: ") << what << std::endl;
    if (!passed) std::exit(1);
}

static bool near(double found, double expected) { return std::abs(found / expected - 1) < 1e-12; }

int main(int count, char** arguments) {
    if (count != 3) {
        std::cerr << "usage: call URL KEY\n";
        return 2;
    }
    web::http::client::http_client client(arguments[1]);

    // The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
    json problem = {{"track_count", 2}, {"measurement_count", 2}};
    problem["edges"]["tracks"] = typed<int32_t>({0, 0, 1, 1}, INT32_ARRAY);
    problem["edges"]["measurements"] = typed<int32_t>({0, 1, 0, 1}, INT32_ARRAY);
    problem["edges"]["weights"] = typed<double>({4, 1, 2, 3}, DOUBLE_ARRAY);
    const auto edges = solve(client, arguments[2], problem).at("edges");
    const auto probabilities = numbers<double>(edges.at("probabilities"));
    check("edges", near(probabilities.at(1), 3.0 / 25) && near(probabilities.at(2), 4.0 / 25) &&
                       numbers<int32_t>(edges.at("tracks")) == std::vector<int32_t>{0, 0, 1, 1});

    const auto rows = json::array({typed<double>({std::log(3), -INFINITY}, DOUBLE_ARRAY)});
    const auto marginals = solve(client, arguments[2], {{"weights", rows}, {"scale", "log"}}).at("marginals");
    const auto cells = numbers<double>(marginals.at(1));
    check("matrix", marginals.at(0) == json{1, 2} && near(cells.at(0), 0.75) && cells.at(1) == 0);

    problem["edges"]["weights"] = typed<double>({4, 1, -2, 3}, DOUBLE_ARRAY);
    check("error", solve(client, arguments[2], problem).at("errors").at(0).at("pointer") == "/edges/weights/2");
}
